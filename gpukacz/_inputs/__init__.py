"""From the caller's arrays and keywords to one checked batch."""
