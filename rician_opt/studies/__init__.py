"""Comparison studies: a grid of cases, every optimizer on each, and one evaluator."""
