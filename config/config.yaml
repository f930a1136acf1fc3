# Where things go, what every case starts from, and the demo. docs/configuration.md explains each key.
results: results
data: data # masks are looked for here; the workflow never writes here
download: true
small: false # true runs everything small and offline, into results/small

defaults:
  nside: 64
  templates: pysm
  seed: 0
  sampler: {chains: 2, draws: 2500, until_converged: true}

small_settings:
  nside: 8
  templates: synthetic
  sampler: {draws: 50, warmup: 5, until_converged: false}

plots: {dpi: 130, font_size: 10, bins: 28}

runs:
  demo:
    model: paper
    experiment: litebird
    sky: d0s0
    templates: synthetic
    mask: galactic
    nside: 32
    lmax: 64
    r: 0.01
