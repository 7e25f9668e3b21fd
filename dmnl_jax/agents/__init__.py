"""Agents: each joins an estimator to an assortment rule."""
