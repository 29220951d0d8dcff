-- A test fails if it finds a row.
FROM {{ ref("relapse_model") }} WHERE NOT converged
