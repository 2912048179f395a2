"""The protocols of `base`, over chunks in storage and over arrays in memory."""
