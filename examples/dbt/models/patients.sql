-- Freireich's trial of 6-MP in leukaemia. The path is relative to the folder that dbt is run in.
SELECT row_number() OVER () AS id, arm, weeks, relapsed
FROM '{{ var("trial", "../freireich.csv") }}'
