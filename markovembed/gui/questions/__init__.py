"""One module for each question: its settings, and the work behind its button."""
