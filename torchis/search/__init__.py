"""The search for modes: climbs in trust regions, where to start them, and when to stop."""
