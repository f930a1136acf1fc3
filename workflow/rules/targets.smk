rule paper:
    """Figures 2 to 17 and the validation table."""
    input:
        project.figure_targets("paper"),
        "<results>/validation.md",


rule validation:
    input:
        "<results>/validation.md",


rule sweep:
    input:
        project.survey_targets("sweeps"),


rule ensemble:
    input:
        project.survey_targets("ensembles"),


rule extensions:
    """The figures and studies that go past the paper."""
    input:
        project.figure_targets("extensions"),
        project.survey_targets("studies"),


for target, files in project.named_targets().items():

    rule:
        name:
            target
        input:
            files,
