"""Physics other than blur, with random settings and quick operators."""
