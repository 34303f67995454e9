"""How work becomes few compiled programs: `program`, and padding to shared sizes."""
