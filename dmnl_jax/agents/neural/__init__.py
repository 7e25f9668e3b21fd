"""NeuralDMNL: DMNL with a network for relevance."""
