"""uSARA, as Repetti and Wiaux (2020) and Terris, Dabbech, Tang and Wiaux (2022) state it."""
