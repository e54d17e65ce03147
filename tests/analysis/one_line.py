"""Models written on one line, and analyses that start no symbolic worker."""

import episteer as es


def model_of(text):
    return es.parse(text.replace(";", "\n"))


def analysed(model, **options):
    if isinstance(model, str):
        model = model_of(model) if ";" in model else es.load(model)
    return es.analyze(model, **{"budget": 0, **options})


SIR = "state S = 0.99; state I = 0.01; state R = 0; flow I -> R = 0.1*I;"
VITAL = """param mu = 1/25550; param N = 6e7; param beta = 0.5; param gamma = 0.1
    state S = N - I; state I = 1e5; state R = 0; flow -> S = mu*N; flow S -> I = beta*S*I/N
    flow I -> R = gamma*I; flow S -> = mu*S; flow I -> = mu*I; flow R -> = mu*R;"""
VECTORS = """state Sh = 999; state Ih = 1; state Sv = 100; state Iv = 0; param a = 0.2
    flow Sh -> Ih = a*Sh*Iv/1000; flow Ih -> Sh = 0.1*Ih; flow -> Sv = 500
    flow Sv -> Iv = 0.1*Sv*Ih/1000; flow Sv -> = 0.1*Sv; flow Iv -> = 0.1*Iv"""
PREDATORS = "state x = 10; state y = 5; deriv x = 1.1*x - 0.4*x*y; deriv y = 0.1*x*y - 0.4*y"
LOGISTIC_MAP = "time discrete; param r = 2.8; state x = 0.1; next x = r*x*(1 - x)"
