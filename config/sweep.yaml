# docs/sweeps.md and docs/ensembles.md explain these, and show their results.
sweeps:
  forecast:
    base: {mask: planck, nside: 32, lmax: 64, quick: true}
    points:
      - {experiment: litebird}
      - {experiment: pico}
      - {experiment: so_sat}
    grid:
      sky: [d0s0, d7s1_uniform, d1s1]
      depth_scale: [0.5, 1, 2]

ensembles:
  calibration:
    realisations: 200
    base:
      experiment: so_sat
      mask: planck
      nside: 16
      lmax: 32
      r: prior
      r_prior: non_negative
      r_max: 0.02
      quick: true
    grid:
      sampler.correction: [averaged, none]
      patches: [0, 1]
  limits:
    realisations: 30
    base: {experiment: litebird, mask: planck, quick: true}
    paper_limit: 0.0002
