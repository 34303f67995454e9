"""Shows results as text, as HTML and as plots. What a user wrote always stays text."""
