"""Algorithm 1 for one channel, as the paper writes it, in NumPy. It shares no code with the library.

The lists hold one entry for each user, in encoding order. Names are the paper's symbols.
"""

import numpy as np


def herm(matrix):
    return matrix.conj().T


def phase(z):
    return z / np.abs(z)


def sweep(X, A, B, C):
    """Minimise tr(XᴴAXC) − 2 Re tr(XᴴB) over each unit-modulus entry in turn, keeping Q = AXC up to date."""
    X = X.copy()
    Q = A @ X @ C
    for j in range(X.shape[1]):
        for i in range(X.shape[0]):
            if X[i, j] == 0:  # not wired
                continue
            b = A[i, i] * X[i, j] * C[j, j] - Q[i, j] + B[i, j]
            x = b / abs(b)
            Q += (x - X[i, j]) * np.outer(A[:, i], C[j, :])
            X[i, j] = x
    return X


class PaperBCD:
    def __init__(self, channels, power, noise_std, error_std, streams, feedback=True):
        """`channels` is a list of [rx, tx] arrays. Every RF chain carries a stream."""
        count = len(channels)
        noise_std, error_std = np.broadcast_to(noise_std, count), np.broadcast_to(error_std, count)
        self.users = np.argsort([np.linalg.norm(h) / s for h, s in zip(channels, noise_std, strict=True)])
        self.power, self.feedback = power, feedback
        self.sigma = noise_std[self.users]
        self.H = [channels[m] / noise_std[m] for m in self.users]
        self.nu = [(error_std[m] / noise_std[m]) ** 2 + 1 / power for m in self.users]
        sizes = [streams[m] for m in self.users]
        self.rows = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.F = []
        for H, size in zip(self.H, sizes, strict=True):
            vectors = np.linalg.svd(H)[0][:, :size][:, ::-1]
            self.F.append(phase(herm(vectors / phase(vectors[0]))))
        self.T = phase(herm(np.vstack([F @ H for F, H in zip(self.F, self.H, strict=True)])))
        self.P = [np.eye(size, dtype=complex) for size in sizes]
        self.U = np.eye(sum(sizes), dtype=complex)
        self.update_W()

    def G(self):
        return np.vstack([P @ F @ H for P, F, H in zip(self.P, self.F, self.H, strict=True)])

    def c(self):
        return sum(nu * np.linalg.norm(P @ F) ** 2 for nu, P, F in zip(self.nu, self.P, self.F, strict=True))

    def objective(self):
        B = self.T @ self.W
        return np.linalg.norm(self.G() @ B - self.U) ** 2 + self.c() * np.linalg.norm(B) ** 2

    def update_P(self):
        B = self.T @ self.W
        for m, (F, H) in enumerate(zip(self.F, self.H, strict=True)):
            seen = F @ H @ B
            covariance = seen @ herm(seen) + self.nu[m] * np.linalg.norm(B) ** 2 * F @ herm(F)
            self.P[m] = self.U[self.rows[m]] @ herm(seen) @ np.linalg.inv(covariance)

    def update_U(self):
        if self.feedback:
            self.U = np.eye(len(self.U)) + np.tril(self.G() @ self.T @ self.W, -1)

    def update_F(self):
        B = self.T @ self.W
        for m, (P, H) in enumerate(zip(self.P, self.H, strict=True)):
            HB = H @ B
            C = HB @ herm(HB) + self.nu[m] * np.linalg.norm(B) ** 2 * np.eye(len(H))
            self.F[m] = sweep(self.F[m], herm(P) @ P, herm(P) @ self.U[self.rows[m]] @ herm(HB), C)

    def update_T(self):
        G = self.G()
        A = herm(G) @ G + self.c() * np.eye(len(self.T))
        self.T = sweep(self.T, A, herm(G) @ self.U @ herm(self.W), self.W @ herm(self.W))

    def update_W(self):
        E = self.G() @ self.T
        self.W = np.linalg.solve(herm(E) @ E + self.c() * herm(self.T) @ self.T, herm(E) @ self.U)

    def iterate(self):
        self.update_P()
        self.update_U()
        self.update_F()
        self.update_T()
        self.update_W()

    def scaled(self):
        """Theorem 1: W and the P's of the original problem."""
        a = np.sqrt(self.power) / np.linalg.norm(self.T @ self.W)
        return a * self.W, [P / (a * sigma) for P, sigma in zip(self.P, self.sigma, strict=True)]


class WidebandBCD:
    """The same five steps for OFDM: all subcarriers share T and F, and each group of `size` shares P.

    Lists are indexed [subcarrier][user], with the users in encoding order. J is the sum over the subcarriers.
    """

    def __init__(self, channels, nu, size, T, F, P, feedback=True):
        """From these T, F and P, with U = I. The noise has a variance of 1, and `nu` is each user's ν."""
        self.H, self.nu, self.feedback = channels, nu, feedback
        self.T, self.F, self.P = T.copy(), [each.copy() for each in F], P
        self.subcarriers, self.users = range(len(channels)), range(len(F))
        self.groups = [self.subcarriers[first : first + size] for first in self.subcarriers[::size]]
        sizes = [len(each) for each in P[0]]
        self.rows = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes), strict=True)]
        self.U = [np.eye(sum(sizes), dtype=complex) for _ in self.subcarriers]
        self.update_W()

    def G(self, k):
        return np.vstack([self.P[k][m] @ self.F[m] @ self.H[k][m] for m in self.users])

    def c(self, k):
        return sum(self.nu[m] * np.linalg.norm(self.P[k][m] @ self.F[m]) ** 2 for m in self.users)

    def objective(self):
        total = 0
        for k in self.subcarriers:
            B = self.T @ self.W[k]
            total += np.linalg.norm(self.G(k) @ B - self.U[k]) ** 2 + self.c(k) * np.linalg.norm(B) ** 2
        return total

    def update_P(self):
        for group in self.groups:
            for m, F in enumerate(self.F):
                covariance, target = 0, 0
                for k in group:
                    B = self.T @ self.W[k]
                    seen = F @ self.H[k][m] @ B
                    covariance += seen @ herm(seen) + self.nu[m] * np.linalg.norm(B) ** 2 * F @ herm(F)
                    target += self.U[k][self.rows[m]] @ herm(seen)
                for k in group:
                    self.P[k][m] = target @ np.linalg.inv(covariance)

    def update_U(self):
        for k in self.subcarriers if self.feedback else ():
            self.U[k] = np.eye(len(self.U[k])) + np.tril(self.G(k) @ self.T @ self.W[k], -1)

    def minimise_each_entry(self, X):
        """With the rest held, J = const − 2 Re(x̄ b) for a unit x. So four values of J give b, and x = b / |b|."""
        for j in range(X.shape[1]):
            for i in np.flatnonzero(X[:, j]):
                J = {}
                for x in (1, -1, 1j, -1j):
                    X[i, j] = x
                    J[x] = self.objective()
                X[i, j] = phase(J[-1] - J[1] + 1j * (J[-1j] - J[1j]))

    def update_W(self):
        self.W = []
        for k in self.subcarriers:
            E = self.G(k) @ self.T
            self.W.append(np.linalg.solve(herm(E) @ E + self.c(k) * herm(self.T) @ self.T, herm(E) @ self.U[k]))

    def iterate(self):
        self.update_P()
        self.update_U()
        for X in (*self.F, self.T):
            self.minimise_each_entry(X)
        self.update_W()

    def scaled(self, power):
        """Theorem 1, with one factor for each group: every subcarrier's W and P's."""
        W, P = [], []
        for group in self.groups:
            a = np.sqrt(power / np.mean([np.linalg.norm(self.T @ self.W[k]) ** 2 for k in group]))
            W += [a * self.W[k] for k in group]
            P += [[each / a for each in self.P[k]] for k in group]
        return W, P
