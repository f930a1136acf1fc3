"""A Snakefile that release 0.1.0 wrote imports from here. Tell its user how to renew it."""


def __getattr__(name: str) -> None:
    if name == "__path__":  # asked for by `import micmac.workflow.anything`
        raise ImportError(
            "this project's rules are from micmac-suite 0.1.0. Run `micmac init --upgrade .` here "
            "to renew them; its config and results are kept"
        )
    raise AttributeError(name)
