# The Results section of Morshed et al. 2024. Every run has the default seed, 0, and unless it says
# otherwise r = 0, the d0s0 sky, the full sky and lmax = 2 nside = 128.
# `patches` is an nside, so `patches: 1` means 12 patches, and 2 means 48.
runs:
  ground_full_r01:
    <<: &ground {model: paper, experiment: so_sat}
    r: 0.01
    sampler.convergence.ess: 1000 # smooth contours
  ground_full_r0: {<<: *ground, sampler.convergence.ess: 1000}
  satellite_full:
    <<: &satellite {model: paper, experiment: litebird}
    sampler.convergence.ess: 1000
  ground_cut_r01: {<<: *ground, mask: so_sat, lmin: 30, r: 0.01}
  ground_cut_r0: {<<: *ground, mask: so_sat, lmin: 30}
  satellite_cut: {<<: *satellite, mask: planck}
  ground_d7: {<<: *ground, mask: so_sat, lmin: 30, sky: d7s1_uniform}
  satellite_d7: {<<: *satellite, mask: planck, sky: d7s1_uniform}
  d1s1_one_patch: {<<: *satellite, mask: planck, sky: d1s1_patched}
  d1s1_patches: {<<: *satellite, mask: planck, sky: d1s1_patched, patches: 1}
  d7s1_one_patch: {<<: *satellite, mask: planck, sky: d7s1_patched}
  d7s1_patches: {<<: *satellite, mask: planck, sky: d7s1_patched, patches: 1}

figures:
  "02":
    kind: corner
    caption: >-
      Mixing elements and r from the three methods, on one realisation of the ground experiment over
      the full sky with r = 0.01. Contours hold 68% and 95%.
    panels: &ground_full_r01
      - title: Ground, full sky, d0s0, r = 0.01
        series:
          - {run: ground_full_r01, method: pixel}
          - {run: ground_full_r01, method: harmonic}
          - {run: ground_full_r01, method: parametric}
  "03":
    kind: corner
    caption: >-
      The same with r = 0, where the posterior leans on the positive-definite edge of the prior.
    panels: &ground_full_r0
      - title: Ground, full sky, d0s0, r = 0
        series:
          - {run: ground_full_r0, method: pixel}
          - {run: ground_full_r0, method: harmonic}
          - {run: ground_full_r0, method: parametric}
  "04":
    kind: residuals
    caption: >-
      Total and foreground residuals of the three methods: ground, full sky, r = 0.01.
    panels: *ground_full_r01
  "05":
    kind: residuals
    caption: >-
      The same with r = 0.
    panels: *ground_full_r0
  "06":
    kind: histogram
    caption: >-
      The posterior of r from the three methods: satellite, full sky, r = 0.
    panels: &satellite_full
      - title: Satellite, full sky, d0s0, r = 0
        series:
          - {run: satellite_full, method: pixel}
          - {run: satellite_full, method: harmonic}
          - {run: satellite_full, method: parametric}
  "07":
    kind: elements
    column: 0
    caption: >-
      The synchrotron-dominated column of B for the satellite on the full sky.
    panels: *satellite_full
  "08":
    kind: elements
    column: 1
    caption: >-
      The dust-dominated column of B for the satellite on the full sky.
    panels: *satellite_full
  "09":
    kind: residuals
    caption: >-
      Total and foreground residuals of the three methods: satellite, full sky, r = 0.
    panels: *satellite_full
  "10":
    kind: histogram
    caption: >-
      The posterior of r on the cut sky with d0s0.
    panels: &cut_sky
      - title: Ground, cut sky, d0s0
        series:
          - {run: ground_cut_r01, label: r = 0.01}
          - {run: ground_cut_r0, label: r = 0}
      - title: Satellite, cut sky, d0s0
        series:
          - {run: satellite_cut, label: r = 0}
  "11":
    kind: residuals
    caption: >-
      Residuals on the cut sky with d0s0. The ground runs start at ell = 30.
    panels: *cut_sky
  "12":
    kind: histogram
    caption: >-
      The posterior of r for d7s1 scalings averaged over the whole sky, which no modified black body
      fits.
    panels: &d7
      - title: Ground, cut sky, uniform d7s1
        series:
          - {run: ground_d7, label: r = 0}
      - title: Satellite, cut sky, uniform d7s1
        series:
          - {run: satellite_d7, label: r = 0}
  "13":
    kind: residuals
    caption: >-
      Residuals for d7s1 scalings averaged over the whole sky.
    panels: *d7
  "14":
    kind: histogram
    caption: >-
      The posterior of r for d1s1 parameters averaged in nside-1 pixels, fitted with one mixing
      matrix and with one for each of those pixels. The input r is 0.
    panels: &d1s1
      - title: Satellite, cut sky, d1s1 varying at nside 1
        series:
          - {run: d1s1_patches, label: 12 patches}
          - {run: d1s1_one_patch, label: one patch}
  "15":
    kind: residuals
    caption: >-
      Residuals for d1s1 parameters averaged in nside-1 pixels, with one patch and with 12.
    panels: *d1s1
  "16":
    kind: histogram
    caption: >-
      The posterior of r for d7s1 scalings averaged in nside-1 pixels, fitted with one mixing matrix
      and with one for each of those pixels. The input r is 0.
    panels: &d7s1
      - title: Satellite, cut sky, d7s1 varying at nside 1
        series:
          - {run: d7s1_patches, label: 12 patches}
          - {run: d7s1_one_patch, label: one patch}
  "17":
    kind: residuals
    caption: >-
      Residuals for d7s1 scalings averaged in nside-1 pixels, with one patch and with 12.
    panels: *d7s1

# `limit` is the criterion. agree: the shift in sd, and half of it as the change in width.
# unbiased, biased: sd from the input r. residuals: foreground over total power. number: a factor.
# within: a share of the paper's value.
claims:
  - {says: Harmonic agrees with pixel, run: ground_full_r01,
     check: agree, limit: 0.5, method: harmonic}
  - {says: Parametric agrees with pixel, run: ground_full_r01,
     check: agree, limit: 1, method: parametric}
  - {says: Harmonic agrees with pixel, run: ground_full_r0,
     check: agree, limit: 0.5, method: harmonic}
  - {says: Parametric agrees with pixel, run: ground_full_r0,
     check: agree, limit: 1, method: parametric}
  - {says: Harmonic agrees with pixel, run: satellite_full,
     check: agree, limit: 0.5, method: harmonic}
  - {says: Parametric agrees with pixel, run: satellite_full,
     check: agree, limit: 1, method: parametric}
  - {says: r is unbiased, run: ground_full_r01, check: unbiased, limit: 3}
  - {says: r is unbiased, run: ground_full_r0, check: unbiased, limit: 3}
  - {says: r is unbiased, run: satellite_full, check: unbiased, limit: 3}
  - {says: r is unbiased, run: ground_cut_r01, check: unbiased, limit: 3}
  - {says: r is unbiased, run: ground_cut_r0, check: unbiased, limit: 3}
  - {says: r is unbiased, run: satellite_cut, check: unbiased, limit: 3}
  - {says: r is unbiased, run: ground_d7, check: unbiased, limit: 3}
  - {says: r is unbiased, run: satellite_d7, check: unbiased, limit: 3}
  - {says: r is unbiased, run: d1s1_patches, check: unbiased, limit: 3}
  - {says: r is unbiased, run: d7s1_patches, check: unbiased, limit: 3}
  - {says: One patch is biased, run: d1s1_one_patch, check: biased, limit: 5}
  - {says: One patch is biased, run: d7s1_one_patch, check: biased, limit: 5}
  - {says: Foreground residuals are far below total, run: ground_full_r01,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: ground_full_r0,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: satellite_full,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: ground_cut_r01,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: ground_cut_r0,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: satellite_cut,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: ground_d7, check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: satellite_d7,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: d1s1_patches,
     check: residuals, limit: 0.1}
  - {says: Foreground residuals are far below total, run: d7s1_patches,
     check: residuals, limit: 0.1}
  - {says: Noise in the CMB map (uK arcmin), run: ground_full_r01,
     check: number, limit: 1.1, quantity: noise, paper: 4.0}
  - {says: Noise in the CMB map (uK arcmin), run: satellite_full,
     check: number, limit: 1.1, quantity: noise, paper: 3.0}
  - {says: r is within 5% of the input, run: ground_cut_r01,
     check: within, limit: 0.05, quantity: mean, paper: 0.01}
  - {says: 95% error on r, run: ground_cut_r01,
     check: number, limit: 1.5, quantity: half_width, paper: 0.003}
  - {says: 95% limit on r, run: ground_cut_r0,
     check: number, limit: 1.5, quantity: limit, paper: 0.002}
  - {says: 95% limit on r, run: satellite_cut,
     check: number, limit: 1.5, quantity: limit, paper: 0.0002}
  - {says: 95% limit on r, run: ground_d7, check: number, limit: 1.5, quantity: limit, paper: 0.002}
  - {says: 95% limit on r, run: satellite_d7,
     check: number, limit: 1.5, quantity: limit, paper: 0.0002}
  - {says: 95% limit on r, run: d1s1_patches,
     check: number, limit: 1.5, quantity: limit, paper: 0.0008}
  - {says: 95% limit on r, run: d7s1_patches,
     check: number, limit: 1.5, quantity: limit, paper: 0.0004}
  - {says: Biased r, run: d1s1_one_patch, expect_poor_fit: true,
     check: number, limit: 1.5, quantity: mean, paper: 0.0164}
  - {says: 95% error on r, run: d1s1_one_patch, expect_poor_fit: true,
     check: number, limit: 1.5, quantity: half_width, paper: 0.0016}
  - {says: Biased r, run: d7s1_one_patch, expect_poor_fit: true,
     check: number, limit: 1.5, quantity: mean, paper: 0.0137}
  - {says: 95% error on r, run: d7s1_one_patch, expect_poor_fit: true,
     check: number, limit: 1.5, quantity: half_width, paper: 0.001}
  # Not the paper's claims: each of its 95% figures, read as one standard deviation.
  - {<<: &one_sd {says: Read as one sd, source: ours, check: number, limit: 1.5, quantity: sd},
     run: ground_cut_r01, paper: 0.003}
  - {<<: *one_sd, run: ground_cut_r0, paper: 0.002}
  - {<<: *one_sd, run: satellite_cut, paper: 0.0002}
  - {<<: *one_sd, run: ground_d7, paper: 0.002}
  - {<<: *one_sd, run: satellite_d7, paper: 0.0002}
  - {<<: *one_sd, run: d1s1_patches, paper: 0.0008}
  - {<<: *one_sd, run: d7s1_patches, paper: 0.0004}
  - {<<: *one_sd, run: d1s1_one_patch, paper: 0.0016, expect_poor_fit: true}
  - {<<: *one_sd, run: d7s1_one_patch, paper: 0.001, expect_poor_fit: true}
