"""Plans that keep a limit, and the tests that show where they break.

`control` states the `problem`, has `search` or `feedback` propose a plan, and lets `verify` judge
it. The answer is a `plan`, which `storage` keeps in a file and `stress` tries in other cases.
The numbers that steer the searches stand in `tuning`.
"""
