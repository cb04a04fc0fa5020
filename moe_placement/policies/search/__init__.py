"""The search for a better layer. No pickle names anything here."""
