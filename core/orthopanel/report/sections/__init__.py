"""The parts of the page, as lists of paragraphs, figures and tables."""
