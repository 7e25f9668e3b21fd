"""The DMNL model: problems, contexts, weights, choices and diversity."""
