"""Plans that keep a limit, and the tests that show where they break."""
