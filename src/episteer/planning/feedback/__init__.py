"""Plans that react to the state: a `threshold` rule, or model predictive control (`mpc`).

In: a problem and an uncertainty set. Out: a `Proposal` with a tuned rule. The entry is `feedback`.
"""
