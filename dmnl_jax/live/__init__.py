"""An agent that serves real visits."""
