"""The figures that Estrin, Friedlander, Orban and Saunders report in their tables 1 to 4."""

ETAS = (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
RULES = ("error", "residual")

# The paper's A is Jᵀ: its #Av counts adjoint products, and its #Aᵀv Jacobian products.
COLUMNS = {
    "iterations": "Iterations",
    "hessian_products": "Hv",
    "adjoint_products": "Av",
    "jacobian_products": "Aᵀv",
}

# For each problem and rule, a row of `COLUMNS` for each of `ETAS`.
PDE_TABLES = {
    "burgers": {
        "error": [
            (37, 19112, 56797, 50553),
            (34, 6758, 35559, 33423),
            (35, 7182, 45893, 43619),
            (35, 7176, 53296, 51204),
            (35, 7176, 59802, 57530),
        ],
        "residual": [
            (35, 7275, 29453, 27148),
            (35, 7185, 36757, 34482),
            (35, 7194, 47999, 45721),
            (35, 7176, 54025, 51753),
            (35, 7176, 59310, 57038),
        ],
    },
    "inverse-poisson": {
        "error": [
            (29, 874, 1794, 2608),
            (27, 830, 1950, 2728),
            (27, 866, 2317, 3129),
            (27, 866, 2673, 3485),
            (27, 866, 3145, 3957),
        ],
        "residual": [
            (27, 850, 1772, 2562),
            (25, 668, 1649, 2265),
            (27, 868, 2356, 3168),
            (27, 866, 2784, 3596),
            (27, 866, 3251, 4063),
        ],
    },
    "poisson-boltzmann": {
        "error": [
            (57, 1150, 2300, 3392),
            (58, 1166, 2479, 3586),
            (57, 1150, 2812, 3904),
            (57, 1150, 3357, 4449),
            (57, 1150, 3811, 4903),
        ],
        "residual": [
            (58, 1166, 2427, 3534),
            (57, 1150, 2728, 3820),
            (57, 1150, 3210, 4302),
            (57, 1150, 3721, 4813),
            (57, 1150, 4265, 5357),
        ],
    },
}

# With TRON: each δ and the iteration given beside it, then the final ‖c‖ and ‖g_σ‖.
DELTA_TABLE = {
    "hs061": ([(1e-1, 22), (1e-2, 23), (1e-4, 24)], 1e-10, 1e-7),
    "mss1": ([(1e-2, 46), (1e-4, 52), (1e-7, 53)], 1e-12, 1e-8),
}
