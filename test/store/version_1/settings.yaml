agent: {corners: 130, orb_features: 100, keyframe_gap_s: 0.45}
server: {merge_matches: 2, keyframe_budget: 13}
