"""How long a whole numerical analysis takes, for small models and for models of 500 states."""

import time

import numpy as np
from _timing import figure, print_machine, print_table

import episteer as es

RANDOM = np.random.default_rng(0)


def seirs(groups):
    contacts = np.round(RANDOM.uniform(0, 20 / groups, (groups, groups)), 4).tolist()
    return es.parse(f"""
        until 300
        group age = 1..{groups}
        param C[age, age] = {contacts}
        input u = 0 in [0, 1]
        state S[age] = 1e5
        state E[age] = 0
        state I[age] = 1
        state R[age] = 0
        flow [a in age]: S[a] -> E[a] = (1 - u)*0.05*S[a]*sum(b in age, C[a, b]*I[b])/1e5
        flow [a in age]: E[a] -> I[a] = E[a]/3
        flow [a in age]: I[a] -> R[a] = I[a]/5
        flow [a in age]: R[a] -> S[a] = R[a]/200
    """)


def competitors(species):
    effects = np.round(RANDOM.uniform(0, 0.5 / species, (species, species)), 5).tolist()
    return es.parse(f"""
        group kind = 1..{species}
        param A[kind, kind] = {effects}
        state x[kind] = 0.1
        deriv x[a in kind] = x[a]*(1 - x[a] - sum(b in kind, A[a, b]*x[b]))
    """)


def leslie(ages):
    matrix = np.diag(np.full(ages - 1, 0.998), -1)
    matrix[0] = 0.004
    return es.linear(matrix, dt=1, start=1)


def dense(size):
    return es.linear(RANDOM.normal(size=(size, size)) / 30 - np.eye(size), start=1)


def main():
    models = {
        "covid-masks": es.load("covid-masks"),
        "us-population": es.load("us-population"),
        "Leslie matrix": leslie(500),
        "dense linear system": dense(500),
        "SEIRS with a full contact matrix": seirs(125),
        "competing species, all with all": competitors(500),
    }
    es.analyze(es.load("sir"), budget=0)
    rows = []
    for name, model in models.items():
        wall, cpu = time.perf_counter(), time.process_time()
        es.analyze(model, budget=0)
        seconds = (time.perf_counter() - wall, time.process_time() - cpu)
        rows.append([name, len(model.states), *map(figure, seconds)])
    print_machine()
    print_table("First analysis of a model", ["Model", "states", "seconds", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
