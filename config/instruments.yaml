# Instruments with their own beams and noise: `snakemake study_NAME`. docs/instruments.md has the
# results.
studies:
  # As the Simons Observatory compared its own pipelines.
  so_challenge:
    realisations: 10
    base:
      <<: &ground
        mask: so_sat_whole
        uneven_noise: true
        min_hits: 0.2
        frame: equatorial
        pixel_window: true
        beam: 0 # whatever the defaults say: each channel has its own
        lmin: 30
      experiment: so_sat_goal_optimistic
      nside: 128
      template_nside: 64
      lmax: 256
      amplitudes: [r, A_lens]
      # An ESS near 20: enough for a mean over realisations, and not for one of them.
      sampler: &brief {chains: 1, draws: 50, until_converged: false, warmup: 3, tolerance: 0.6}
    points:
      - {sky: d0s0, sed_scatter: false}
      - {sky: d1s1, sed_scatter: false}
      - {sky: d1s1, sed_scatter: true}

  # What it costs not to tell the analysis of the beams, or of the 1/f noise.
  ignoring:
    realisations: 3
    base:
      <<: *ground
      experiment: so_sat_baseline_optimistic
      nside: 64
      lmax: 128
      r: 0.01
      sampler: {<<: *brief, draws: 25}
    points:
      - {label: both modelled}
      - {label: 1/f ignored, ignore: [knee]}
      - {label: beams ignored, ignore: [beam]}

ensembles:
  # Ranks, for an experiment whose beams and knees are as hard at nside 8 as SO's are at 64.
  calibration_instrument:
    realisations: 200
    base:
      experiment: so_sat_coarse
      mask: planck
      nside: 8
      lmax: 16
      beam: 0
      pixel_window: true
      r: prior
      r_prior: non_negative
      r_max: 0.02
      quick: true

experiments:
  so_sat_coarse:
    frequencies: [27, 39, 93, 145, 225, 280]
    depths: [46, 28, 3.5, 4.4, 8.4, 21]
    beam: [728, 504, 240, 136, 88, 72]
    knee: [{ell: 4, slope: -2.4}, {ell: 4, slope: -2.4}, {ell: 6, slope: -2.5},
           {ell: 6, slope: -3}, {ell: 9, slope: -3}, {ell: 12, slope: -3}]
