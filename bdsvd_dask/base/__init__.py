"""What every layer shares: errors, types, protocols, wording and safe files."""
