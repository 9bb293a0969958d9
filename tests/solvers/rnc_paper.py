"""The RNC paper's Algorithms 2 and 3, line by line with full SVDs: a yardstick for ours."""

import numpy as np
from scipy.optimize import nnls


def shrink(x, by):
    return np.sign(x) * np.maximum(np.abs(x) - by, 0)


def run_pace(q, d):
    lam = 1 / np.sqrt(max(q.shape))
    spectral = np.linalg.norm(q, 2)
    w = q / max(spectral, np.abs(q).max() / lam)
    a = b = z = np.zeros_like(q)
    mu = nu = 1.25 / spectral
    for _ in range(100):
        e = shrink(q - a + w / mu, lam / mu)
        u, s, vt = np.linalg.svd((mu * (q - e + w / mu) + nu * (b - z / nu)) / (mu + nu))
        a = u[:, :d] * shrink(s[:d], 1 / (mu + nu)) @ vt[:d]
        b = np.maximum(a + z / nu, 0)
        w = w + mu * (q - a - e)
        z = z + nu * (a - b)
        mu, nu = 1.5 * mu, 1.5 * nu
        norm = np.linalg.norm
        if norm(q - a - e) < 1e-4 * norm(q) and norm(a - b) < 1e-4 * norm(a):
            break
    return b


def join(references, out_ms, in_ms):
    u, v = references[:, 0], references[:, 1]
    proper = run_pace(np.block([[u @ v.T, in_ms[:, None]], [out_ms, 0]]), u.shape[1])
    return np.array([nnls(v, proper[-1, :-1])[0], nnls(u, proper[:-1, -1])[0]])
