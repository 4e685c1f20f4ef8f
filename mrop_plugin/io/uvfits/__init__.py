"""UVFITS, as AIPS Memo 117 describes it, read as the tables of a Measurement Set."""
