# Studies of the method and the code themselves: `snakemake study_NAME`.
studies:
  # The solver's tolerance and the number of eta draws; docs/speed.md.
  tolerances:
    base: {experiment: litebird, mask: planck, sampler.draws: 150, sampler.until_converged: false}
    points:
      - {label: default}
      - {label: tolerance / 10, sampler.tolerance: 0.01}
      - {label: 4 x eta draws, sampler.eta_draws: 64}

  # What `quick` costs in accuracy; docs/ensembles.md.
  quick:
    realisations: 8
    base: {experiment: litebird, mask: planck, nside: 32, lmax: 64, r: 0.003}
    grid: {quick: [false, true]}

  # A beam, the pixel window, and CMB from ell = 2 to 3 nside - 1; docs/own-maps.md.
  real_sky:
    realisations: 20
    base:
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
    base: {experiment: litebird, mask: planck, sky: d1s1_patched, quick: true}
    points:
      - {label: as in figure 14}
      - {label: no band limit, sky: d1s1_patched_raw}
      - {label: scalings averaged, sky: d1s1_scalings}
      - {label: parametric B, method: parametric}

  # The paper's two figures for customised d1s1, with its authors' settings; docs/paper.md.
  paper_differences:
    realisations: 3
    base: {experiment: litebird, mask: planck, sky: d1s1_patched, lmin: 30, quick: true}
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
