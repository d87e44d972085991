"""Decomposition of linear recourse by cuts."""
