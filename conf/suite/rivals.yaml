weights: fast
compare: []
rivals:
  barth_jespersen_hllc: {limiter: barth_jespersen, flux: hllc, steepening: 1.15, room: 0.85, integrator: hancock, cfl: 1.5}
  mlp_hllc: {limiter: mlp, flux: hllc, steepening: 1.1, room: 1.45, integrator: hancock, cfl: 1.5}
  venkatakrishnan_hllc: {limiter: venkatakrishnan, flux: hllc, steepening: 1.2, room: 1.15, k: 0.0, integrator: hancock, cfl: 1.5}
  barth_jespersen_rusanov: {limiter: barth_jespersen, flux: rusanov, steepening: 1.2, room: 1.0, integrator: hancock, cfl: 1.5}
