"""From files as users have them to the standard form."""
