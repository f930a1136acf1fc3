# docs/sweeps.md, docs/designs.md and docs/ensembles.md explain these, and show their results.
sweeps:
  forecast:
    base: {model: paper, method: forecast, mask: planck}
    points: &experiments
      - {experiment: litebird}
      - {experiment: pico}
      - {experiment: so_sat}
    grid:
      sky: [d0s0, d7s1_uniform, d1s1]
      sed_scatter: [false, true]
      depth_scale: [0.5, 0.7, 1, 1.4, 2]

studies:
  # Those experiments with one quick chain a point, on one realisation.
  forecast_chains:
    base: {model: paper, mask: planck, nside: 32, lmax: 64, quick: true}
    points: *experiments
    grid:
      sky: [d0s0, d7s1_uniform, d1s1]
      depth_scale: [0.5, 1, 2]

  # The area of SO's survey at a fixed observing time, and the depth of its highest channel.
  so_survey:
    base:
      <<: &so_goal
        experiment: so_sat_goal_optimistic
        mask: so_sat
        lmin: 30
        amplitudes: [r, A_lens]
        model: paper
        sed_scatter: true
        method: forecast
      sky: d1s1
      fixed_time: true
    grid:
      sky_fraction: [0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3]
      depth_scale.280: [0.25, 0.5, 1, 2, 4]
    baseline: {sky_fraction: 0.1, depth_scale.280: 1}

designs:
  so_sat:
    base: *so_goal
    skies: [d1s1, d7s1]
    objective: total
    # Telescope-years, as in SO's noise calculator, with each telescope's halved between its bands.
    allocation: [0.5, 0.5, 4.5, 4.5, 2.5, 2.5]
    bounds: [0.1, null]
  litebird:
    base: {model: paper, experiment: litebird_beams, mask: planck, sed_scatter: true}
    skies: [d1s1, d7s1]
    objective: total
    # Detectors, from litebird_sim's default instrument model.
    allocation: [48, 24, 48, 168, 192, 168, 510, 632, 510, 488, 620, 254, 254, 254, 338]
    bounds: [24, 1000]

ensembles:
  calibration:
    realisations: 200
    base:
      model: paper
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
    base: {model: paper, experiment: litebird, mask: planck, quick: true}
    paper_limit: 0.0002
