def colour_patches(problem, columns):
    raise NotImplementedError
