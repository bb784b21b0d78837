"""The search for pieces and rules, which no proof has to trust."""
