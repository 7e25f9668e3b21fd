"""The experiments of `dmnl reproduce`."""
