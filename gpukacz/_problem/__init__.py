"""From the caller's arrays and keywords to one checked, frozen Problem."""
