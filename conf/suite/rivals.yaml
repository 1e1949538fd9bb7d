# The schemes with no network, as `scripts/tune_rivals.py` left them. The steps suit short runs on Delaunay meshes.
weights: fast
compare: []
rivals:
  barth_jespersen_hllc: {limiter: barth_jespersen, flux: hllc, steepening: 1.15, room: 0.85, integrator: hancock, cfl: 1.5}
  mlp_hllc: {limiter: mlp, flux: hllc, steepening: 1.15, room: 1.6, integrator: hancock, cfl: 1.5}
  venkatakrishnan_hllc: {limiter: venkatakrishnan, flux: hllc, steepening: 1.25, room: 1.15, k: 0.0, integrator: hancock, cfl: 1.5}
  barth_jespersen_rusanov: {gradient: gg, limiter: barth_jespersen, flux: rusanov, steepening: 1.1, room: 0.85, integrator: euler, cfl: 0.6}
  mlp_rusanov: {limiter: mlp, flux: rusanov, steepening: 1.15, room: 1.6, integrator: hancock, cfl: 1.1}
  venkatakrishnan_rusanov: {limiter: venkatakrishnan, flux: rusanov, steepening: 1.25, room: 1.15, k: 0.0, integrator: hancock, cfl: 1.1}
