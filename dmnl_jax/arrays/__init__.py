"""Array operations, random draws, linear algebra and control flow, with runs on the last axis."""
