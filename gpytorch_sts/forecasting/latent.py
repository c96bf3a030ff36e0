def approximated(*a):
    raise NotImplementedError


def rough_signal(*a):
    raise NotImplementedError


def search_latent(tasks):
    if tasks:
        raise NotImplementedError
    return []
