"""Black-box experiments on schlep and its peers. docs/experiments.md gives the method."""
