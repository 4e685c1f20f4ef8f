"""The default method: points are fitted as points, and uSARA takes the extended emission."""
