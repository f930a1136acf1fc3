# Instruments with their own beams and noise: `snakemake study_NAME`. docs/instruments.md has the
# results.
# `patches` is an nside, so `patches: 1` means 12 patches, and 2 means 48.
studies:
  # As the Simons Observatory compared its own pipelines.
  so_challenge:
    realisations: 10
    base: &challenge
      <<: &ground
        model: paper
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

  # The same on bandpowers. r has an ESS near 1000.
  so_challenge_bandpowers:
    realisations: 100
    base: &on_bandpowers
      <<: *challenge
      method: bandpowers
      sampler: {chains: 2, draws: 500, until_converged: false}
    grid: {sky: [d0s0, d1s1]}

  so_challenge_scatter:
    realisations: 10
    base: {<<: *on_bandpowers, sed_scatter: true, map_nside: 128}
    grid: {sky: [d0s0, d1s1], sed_scatter_prior: [log, variance]}

  # Where the pixel method is tighter: at the lowest multipoles, and with patches.
  pixel_or_bandpowers:
    realisations: 6
    base: {model: paper, experiment: litebird, mask: planck, nside: 64, lmax: 128, quick: true}
    points:
      - {label: "r = 0, pixel", r: 0}
      - {label: "r = 0, bandpowers", r: 0, method: bandpowers}
      - {label: "r = 0.002, pixel", r: 0.002}
      - {label: "r = 0.002, bandpowers", r: 0.002, method: bandpowers}
      - {label: 12 patches, r: 0.002, sky: d1s1_patched, patches: 1}
      - {label: scatter for them, r: 0.002, sky: d1s1_patched, method: bandpowers, sed_scatter: true}

  # Angles of 0.5 degrees and gains of 1%, of either sign.
  calibration_errors:
    realisations: 20
    base: {<<: *on_bandpowers, sky: d0s0, r: 0.003, map_nside: 128}
    points:
      - {label: no errors}
      - &errors
        label: errors ignored
        angle_errors: {27: -0.5, 39: 0.5, 93: 0.5, 145: -0.5, 225: -0.5, 280: 0.5}
        gain_errors: {27: 0.01, 39: -0.01, 93: 0.01, 145: -0.01, 225: 0.01, 280: 0.01}
      - {<<: *errors, label: errors fitted, angle_prior: 1, gain_prior: 0.02}

  # A band that is not where it is said to be, with free SEDs and with the parametric ones.
  band_shift:
    realisations: 5
    base: {model: paper, experiment: litebird, mask: planck, nside: 32,
           lmax: 64, r: 0.003, quick: true}
    grid: {method: [pixel, parametric], band_shifts.337: [0, 0.02]}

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
      model: paper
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
