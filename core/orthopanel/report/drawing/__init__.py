"""A small SVG layer: text that fits, scales, axes and panels."""
