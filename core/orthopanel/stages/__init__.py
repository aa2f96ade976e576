"""The seven stages, each a function from typed inputs to a frozen dataclass."""
