from mpi4py.futures import MPIPoolExecutor
from problem import log_likelihood, prior, time_limit

if __name__ == "__main__":
    import torchis  # Here, so that the other ranks need not load torch.

    with MPIPoolExecutor() as ranks:
        result = torchis.sample(
            log_likelihood,
            prior,
            workers=ranks,
            time_limit=time_limit,
            on_failure="impossible",
            directory="run",
        )
    result.save("fit.npz")
