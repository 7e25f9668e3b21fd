"""CertifiedDMNL: optimism over a confidence set that provably holds."""
