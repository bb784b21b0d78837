"""What each array library needs: its loop, its derivatives and its quirks."""
