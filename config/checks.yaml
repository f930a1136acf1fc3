# Studies of the method and the code themselves: `snakemake study_NAME`.
# `patches` is an nside, so `patches: 1` means 12 patches, and 2 means 48.
studies:
  # The solver's tolerance and the number of eta draws; docs/speed.md.
  tolerances:
    base: {model: paper, experiment: litebird, mask: planck, sampler.draws: 150,
           sampler.until_converged: false}
    points:
      - {label: default}
      - {label: tolerance / 10, sampler.tolerance: 0.01}
      - {label: 4 x eta draws, sampler.eta_draws: 64}

  # What the loose tolerance and short warm-up of the costly ensembles change; docs/speed.md.
  brief_chains:
    base: {model: paper, sky: d1s1, sampler: {chains: 1, draws: 50, until_converged: false}}
    points:
      - &brief_satellite
        {label: LiteBIRD default, experiment: litebird, mask: planck, r: 0.002, sed_scatter: true}
      - {<<: *brief_satellite, label: LiteBIRD brief, sampler.warmup: 5, sampler.tolerance: 0.6}
      - &brief_ground
        label: SO default
        experiment: so_sat_goal_optimistic
        mask: so_sat_whole
        uneven_noise: true
        min_hits: 0.2
        frame: equatorial
        pixel_window: true
        beam: 0
        nside: 128
        template_nside: 64
        lmin: 30
        lmax: 256
        amplitudes: [r, A_lens]
      - {<<: *brief_ground, label: SO brief, sampler.warmup: 3, sampler.tolerance: 0.6}

  # What `quick` costs in accuracy; docs/ensembles.md.
  quick:
    realisations: 8
    base: {model: paper, experiment: litebird, mask: planck, nside: 32, lmax: 64, r: 0.003}
    grid: {quick: [false, true]}

  # A beam, the pixel window, and CMB from ell = 2 to 3 nside - 1; docs/own-maps.md.
  real_sky:
    realisations: 20
    base:
      model: paper
      experiment: litebird
      mask: planck
      nside: 16
      lmin: 5
      lmax: 32
      r: 0.01
      beam: 300
      pixel_window: true
      all_multipoles: true
      quick: true
    grid: {marginalise: [true, false]}

  # Why one patch on d1s1 is less biased here than in the paper; docs/paper.md.
  one_patch:
    realisations: 3
    base: {model: paper, experiment: litebird, mask: planck, sky: d1s1_patched, quick: true}
    points:
      - {label: as in figure 14}
      - {label: no band limit, sky: d1s1_patched_raw}
      - {label: scalings averaged, sky: d1s1_scalings}
      - {label: parametric B, method: parametric}

  # The paper's two figures for customised d1s1, with its authors' settings; docs/paper.md.
  paper_differences:
    realisations: 3
    base: {model: paper, experiment: litebird, mask: planck, sky: d1s1_patched,
           lmin: 30, quick: true}
    points:
      - {label: one patch}
      - {label: B from pixel 0, mixing_from_pixel: 0}
      - {label: and 1% more sky, mixing_from_pixel: 0, mask: planck_plus_1}
      - {label: and 2.5% more sky, mixing_from_pixel: 0, mask: planck_plus_2.5}
      - {label: one patch with 2.5% more sky, mask: planck_plus_2.5}
      - {label: 12 patches, patches: 1}
      - {label: d7s1 one patch, sky: d7s1_patched}
      - {label: d7s1 B from pixel 0, sky: d7s1_patched, mixing_from_pixel: 0}
      - {label: d7s1 12 patches, sky: d7s1_patched, patches: 1}

skies:
  d1s1_patched_raw: {presets: [d1, s1], average: parameters, average_nside: 1, band_limit: false}
  d1s1_scalings: {presets: [d1, s1], average: scalings, average_nside: 1}

# What the pixel method gave, for `snakemake forecast_check` to set forecasts beside.
forecast_check:
  - {label: "d0s0, r = 0.002",
     case: &satellite {model: paper, experiment: litebird, mask: planck, r: 0.002},
     bias: 0.20e-3, error: 0.11e-3, sigma: 0.50e-3, source: study_scatter_cost}
  - {label: "d0s0, r = 0.002, scatter", case: &scatter {<<: *satellite, sed_scatter: true},
     bias: -0.05e-3, error: 0.12e-3, sigma: 0.52e-3, source: study_scatter_skies}
  - {label: "d1s1, r = 0.002, scatter", case: {<<: *scatter, sky: d1s1},
     bias: 0.59e-3, error: 0.14e-3, sigma: 0.89e-3, source: study_scatter_d1s1}
  - {label: "d7s1, r = 0.002, scatter", case: {<<: *scatter, sky: d7s1},
     bias: -0.37e-3, error: 0.19e-3, sigma: 0.72e-3, source: study_scatter_skies}
  - {label: "d1s3, r = 0.002, scatter", case: {<<: *scatter, sky: d1s3},
     bias: 0.38e-3, error: 0.22e-3, sigma: 0.82e-3, source: study_scatter_skies}
  - {label: "layered, r = 0.002, scatter", case: {<<: *scatter, sky: layered},
     bias: 0.31e-3, error: 0.27e-3, sigma: 1.07e-3, source: study_scatter_skies}
  - {label: "d1s1, r = 0.002, scatter, beams",
     case: {<<: *scatter, sky: d1s1, experiment: litebird_beams, pixel_window: true},
     bias: 0.13e-3, error: 0.51e-3, sigma: 0.89e-3, source: study_scatter_beams}
  - {label: "d0s0, r = 0", case: {<<: *satellite, r: 0}, at_edge: true,
     bias: 0.27e-3, error: 0.03e-3, sigma: 0.29e-3, source: ensemble_limits}
  # These two are of one realisation, whose error is its sigma.
  - {label: "d1s1, r = 0", case: {<<: *satellite, r: 0, sky: d1s1}, good_fit: false,
     bias: 25.3e-3, error: 1.0e-3, sigma: 1.0e-3, source: study_variability}
  - {label: "d7s1, r = 0", case: {<<: *satellite, r: 0, sky: d7s1}, good_fit: false,
     bias: 21.5e-3, error: 0.9e-3, sigma: 0.9e-3, source: study_variability}
  - {label: "d1s1, r = 0, scatter", case: {<<: *scatter, r: 0, sky: d1s1, r_prior: non_negative},
     at_edge: true, bias: 0.91e-3, error: 0.10e-3, sigma: 0.57e-3, source: study_scatter_limits}
  - label: "SO, d0s0, r = 0"
    case: &so
      {model: paper, experiment: so_sat_goal_optimistic, mask: so_sat_whole, uneven_noise: true,
       min_hits: 0.2, pixel_window: true, nside: 128, template_nside: 64, lmin: 30, lmax: 256,
       amplitudes: [r, A_lens]}
    bias: 0.7e-3
    error: 0.6e-3
    sigma: 1.9e-3
    source: study_so_challenge
  - {label: "SO, d1s1, r = 0", case: {<<: *so, sky: d1s1},
     bias: 3.1e-3, error: 0.6e-3, sigma: 2.0e-3, source: study_so_challenge}
  - {label: "SO, d1s1, r = 0, scatter", case: {<<: *so, sky: d1s1, sed_scatter: true},
     bias: 2.0e-3, error: 0.8e-3, sigma: 2.3e-3, source: study_so_challenge}
