# Frequencies in GHz; polarisation depths in uK_CMB arcmin.
experiments:
  litebird:
    source: LiteBIRD Collaboration 2023, arXiv:2202.02773, table 13
    frequencies: [40, 50, 60, 68, 78, 89, 100, 119, 140, 166, 195, 235, 280, 337, 402]
    depths: [37.42, 33.46, 21.31, 16.87, 12.07, 11.30, 6.56, 4.58, 4.79, 5.57, 5.85, 10.79, 13.8,
             21.95, 47.45]
  so_sat:
    source: Simons Observatory Collaboration 2019, JCAP 02, 056; baseline, times sqrt(2)
    frequencies: [27, 39, 93, 145, 225, 280]
    depths: [49.5, 29.7, 3.7, 4.7, 8.9, 22.6]
  pico:
    source: Hanany et al. 2019, arXiv:1902.10541, as tabulated in cmbdb
    frequencies: [21, 25, 30, 36, 43, 52, 62, 75, 90, 108, 129, 155, 186, 223, 268, 321, 385, 462,
                  555, 666, 799]
    depths: [23.9, 18.4, 12.4, 7.9, 7.9, 5.7, 5.4, 4.2, 2.8, 2.3, 2.1, 1.8, 4.0, 4.5, 3.1, 4.2, 4.5,
             9.1, 45.8, 177, 1050]
