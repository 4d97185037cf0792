"""Formats for photographs, drawings and animations."""
