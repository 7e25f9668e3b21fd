"""Rules that turn utilities into an assortment."""
