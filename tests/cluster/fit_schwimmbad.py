from problem import log_likelihood, prior, time_limit
from schwimmbad import MPIPool

with MPIPool() as pool:  # The other ranks stay in here.
    import torchis

    result = torchis.sample(log_likelihood, prior, workers=pool, time_limit=time_limit, directory="run")
result.save("fit.npz")
