-- Everyday queries on the tables of spark_comparison.py, one a line. After a change, run scripts/compare-spark --record.

-- Arithmetic
SELECT id, qty / 2 AS half, qty div 2 AS whole, qty % 3 AS rest, pmod(-qty, 3) AS positive FROM orders
SELECT id, price * qty AS total, price / qty AS each, price + 1 AS more, price - 0.005 AS less FROM orders WHERE qty <> 0
SELECT id, round(price * 1.19, 2) AS gross, bround(price * 1.19, 2) AS even, price * 100 AS cents, price / 100 AS euros FROM orders
SELECT id, price * price * price * price AS big, price / 3 / 7 / 11 AS small, price % 2 AS rest FROM orders
SELECT id, weight * 2 AS a, weight / 4 AS b, weight + price AS c, -weight AS d, abs(-price) AS e FROM orders
SELECT id, round(weight, 1) AS a, round(weight) AS b, floor(weight) AS c, ceil(weight) AS d, floor(price) AS e, ceil(price) AS f FROM orders
SELECT round(2.5) AS a, round(-2.5) AS b, round(2.675D, 2) AS c, round(1234, -2) AS d, round(0.5D) AS e, round(123.456, -1) AS f, round(1.005, 5) AS g
SELECT 7 / 2 AS a, 7.0 / 2 AS b, 1e2 / 8 AS c, 5L * 2 AS d, 1Y + 1S AS e, 2147483648 AS f, 1.5F * 2 AS g, 0.1 + 0.2 AS h, 10BD AS i
SELECT '3' + 4 AS a, '1.5' * 2.0 AS b, 2 * '2' AS c, -'2' AS d
SELECT id, try_divide(price, qty) AS a, try_divide(qty, 0) AS b, try_add(2147483647, qty) AS c FROM orders
SELECT id FROM orders WHERE qty <> 0 AND price / qty > 2
SELECT id, CASE WHEN qty = 0 THEN false ELSE price / qty > 2 END AS a, if(size(tags) > 1, tags[1] = 'x', true) AS b FROM orders
SELECT id FROM orders WHERE qty = 0 OR 10 / qty > 2
SELECT id, CASE WHEN qty = 0 THEN NULL ELSE price / qty END AS each, price / nullif(qty, 0) AS other FROM orders
SELECT log(10) AS a, log(2, 8) AS b, ln(0) AS c, log10(-1) AS d, sqrt(-1) AS e, power(2, 10) AS f, exp(1) AS g, sign(-3) AS h
SELECT id, greatest(qty, 2, NULL) AS a, least(price, 5, qty) AS b, qty & 1 AS c, qty | 8 AS d, qty << 2 AS e, -qty >>> 28 AS f FROM orders
SELECT 1 + 2 * 3 - 4 div 2 AS a, 7 div 2 + 1 AS b, 1 + 1 << 2 AS c, '1' || 1 + 1 AS d
SELECT 0.0D = -0.0D AS a, double('NaN') = double('NaN') AS b, double('NaN') > 1e300 AS c, -0.0D IN (0.0D) AS d
SELECT price / qty AS each FROM orders
SELECT 2147483647 + qty AS v FROM orders
SELECT qty % 0 AS v FROM orders

-- Casts
SELECT id, CAST(price AS INT) AS a, CAST(weight AS INT) AS b, CAST(price AS STRING) AS c, CAST(weight AS STRING) AS d, CAST(weight AS DECIMAL(6,1)) AS e FROM orders
SELECT id, CAST(day AS STRING) AS a, CAST(placed AS STRING) AS b, CAST(placed AS DATE) AS c, CAST(day AS TIMESTAMP) AS d, CAST(placed AS BIGINT) AS e FROM orders
SELECT string(1e7) AS a, string(1234567.0D) AS b, string(0.001D) AS c, string(0.0001D) AS d, string(1.10) AS e, string(true) AS f, string(1.1F) AS g, string(-0.0D) AS h
SELECT int(' 42 ') AS a, double('1e3') AS b, boolean('yes') AS c, CAST('1.235' AS DECIMAL(5,2)) AS d, int(true) AS e, boolean(0) AS f, '7'::bigint AS g
SELECT try_cast('x' AS INT) AS a, try_cast('1.5' AS INT) AS b, try_cast('' AS DOUBLE) AS c, try_cast(300 AS TINYINT) AS d, try_cast('2024-02-30' AS DATE) AS e, try_cast('1,5' AS DECIMAL(5,2)) AS f
SELECT date('2024-1-5') AS a, date('2024-01-05T10:00') AS b, date('2024') AS c, timestamp('2024-01-05') AS d, timestamp('2024-01-05T10:11:12.5+02:00') AS e, timestamp('2024-03-10 02:30:00') AS f, timestamp(86400) AS g
SELECT id, string(tags) AS a, string(extra) AS b, string(ship) AS c, CAST(tags AS ARRAY<STRING>) AS d FROM orders
SELECT CAST(array('1', '2') AS ARRAY<INT>) AS a, CAST(map('a', '1') AS MAP<STRING, INT>) AS b, CAST(struct(1, 2) AS STRUCT<x: STRING, y: DOUBLE>) AS c, CAST('abc' AS VARCHAR(2)) AS d
SELECT typeof(1) AS a, typeof(1.0) AS b, typeof(1 / 1) AS c, typeof(array(1, 2L)) AS d, typeof(day) AS e, typeof(ship) AS f, typeof(price * qty) AS g FROM orders WHERE id = 1
SELECT CAST(status AS INT) AS v FROM orders
SELECT CAST('1.5' AS INT) AS v
SELECT CAST(1e20 AS BIGINT) AS v
SELECT CAST(123.45 AS DECIMAL(3,2)) AS v
SELECT CAST(day AS INT) AS v FROM orders

-- Texts
SELECT id, concat(status, '-', note) AS a, status || '/' || qty AS b, concat_ws('-', status, note, id) AS c, concat_ws(',', tags) AS d FROM orders
SELECT "text" AS a, 'it\'s' AS b, 'it''s' AS c, 'a\tb' AS d, r'a\tb' AS e, '\u00e9' AS f, "say \"x\"" AS g, 'a' 'b' AS h
SELECT id, upper(name) AS a, lower(name) AS b, initcap(name) AS c, length(name) AS d, reverse(name) AS e, octet_length(name) AS f FROM customers
SELECT id, substr(name, 2, 3) AS a, substring(name, -3) AS b, substr(name, 0, 2) AS c, left(name, 2) AS d, right(name, 2) AS e, substr(name, -20, 18) AS f, right(name, 50) AS g, left(name, -1) AS h, right(name, -1) AS i FROM customers
SELECT id, trim(note) AS a, ltrim(note) AS b, rtrim(note) AS c, trim(BOTH 'x' FROM note) AS d, trim('\t a ') AS e FROM orders
SELECT id, lpad(id, 4, '0') AS a, rpad(name, 6, '.') AS b, lpad(name, 3) AS c, lpad(name, 9, '') AS d, repeat('ab', id) AS e FROM customers
SELECT id, instr(email, '@') AS a, locate('e', email, 3) AS b, position('x' IN email) AS c, substring_index(email, '@', -1) AS d, split_part(email, '.', -1) AS e FROM customers
SELECT id, replace(email, '.', '_') AS a, replace(email, '@') AS b, translate(name, 'aeü', 'AE') AS c, overlay(name PLACING '**' FROM 2) AS d, replace(name, '', 'x') AS e FROM customers
SELECT id, name LIKE 'A%' AS a, name ILIKE '%AN%' AS b, email LIKE '%\_%' AS c, name NOT LIKE '_o_' AS d, 'a%b' LIKE 'a!%b' ESCAPE '!' AS e, name LIKE concat(left(name, 1), '%') AS f FROM customers
SELECT id, startswith(name, 'A') AS a, endswith(email, '.com') AS b, contains(name, 'ü') AS c, ascii(name) AS d, levenshtein(name, 'Anna') AS e, soundex(name) AS f FROM customers
SELECT id, format_string('%05d|%s|%.2f', id, status, weight) AS a, format_number(price * 1000, 1) AS b, format_number(weight * 1000, 0) AS c, format_number(qty, 2) AS d FROM orders
SELECT format_string('%2$s %1$,d %%|%3$-8.1f|%3$+08.2f|%4$x|%2$5.1s|%5$f', 1234567, 'ab', -0.25D, -1, 1e10) AS v
SELECT id, md5(email) AS a, sha1(email) AS b, sha2(email, 256) AS c, crc32(email) AS d, sha2(concat_ws('|', id, name), 512) AS e FROM customers
SELECT id, hash(id) AS a, hash(status, qty) AS b, hash(price, weight, day, placed, paid) AS c, hash(tags, ship) AS d, xxhash64(id, status) AS e, xxhash64(price, weight, day, placed, paid, tags) AS f FROM orders
SELECT id, base64(name) AS a, string(unbase64(base64(name))) AS b, hex(name) AS c, hex(id) AS d, conv(id * 100, 10, 16) AS e, base64(repeat(name, 30)) AS f, mask(email) AS g FROM customers
SELECT parse_url('https://User@Shop.Example.com:443/a/../b?x=1&y=a%20b#top', part) AS v FROM VALUES ('HOST'), ('PATH'), ('QUERY'), ('REF'), ('PROTOCOL'), ('FILE'), ('AUTHORITY'), ('USERINFO') t(part)
SELECT url_encode('a b&c*~é') AS a, url_decode('a+b%26c') AS b, parse_url('http://x.org/?a=1&b=2', 'QUERY', 'b') AS c, chr(233) AS d, upper('straße') AS e
SELECT id, name LIKE ANY ('A%', 'b%', '%Y') AS a, name NOT LIKE ALL ('A%', 'b%') AS b, name ILIKE ALL ('a%', NULL) AS c, name NOT ILIKE SOME ('a%', '%e') AS d FROM customers

-- Regular expressions
SELECT id, regexp_replace(phone, '\\D', '') AS a, regexp_replace(phone, '(\\d{3})', '<$1>') AS b, regexp_replace(name, '[aeiou]', '*') AS c FROM customers
SELECT id, regexp_extract(email, '@(.+)$', 1) AS a, regexp_extract(email, '(\\w+)@', 0) AS b, regexp_extract(name, '(\\d+)') AS c, regexp_extract_all(phone, '\\d+', 0) AS d FROM customers
SELECT id, email RLIKE '^[a-z._]+@' AS a, name NOT RLIKE '^A' AS b, regexp_like(name, '(?i)ann') AS c, name REGEXP '\\p{Upper}' AS d, regexp_count(phone, '\\d') AS e FROM customers
SELECT id, split(email, '[@.]') AS a, split(email, '@')[0] AS b, split(name, '') AS c, split(phone, '-', 2) AS d, size(split('', ',')) AS e FROM customers
SELECT split('a,b,,', ',') AS a, split(',a', ',') AS b, split('a|b', '|') AS c, split('a.b', '\\.') AS d, split('a  b', '\\s*') AS e
SELECT regexp_replace('abc', 'x*', '-') AS a, regexp_replace('baac', 'a*', '-') AS b, regexp_replace('a \n', ' +$', '') AS c, 'a\n' RLIKE 'a$' AS d, 'a\rb' RLIKE 'a.b' AS e, regexp_replace('a.b', '\\.', '\\$') AS f, regexp_replace('', '^$', 'x') AS g
SELECT str_to_map('a=1&b=2&c', '&', '=') AS a, regexp_substr('ab12', '\\d+') AS b, regexp_instr('ab12', '\\d') AS c

-- Dates and times
SELECT id, year(day) AS a, month(day) AS b, day(day) AS c, dayofweek(day) AS d, weekday(day) AS e, weekofyear(day) AS f, quarter(day) AS g, dayofyear(day) AS h FROM orders
SELECT id, year(placed) AS a, dayofmonth(placed) AS b, hour(placed) AS c, minute(placed) AS d, second(placed) AS e, to_date(placed) AS f FROM orders
SELECT id, extract(YEAR FROM day) AS a, extract(DOW FROM day) AS b, extract(SECOND FROM placed) AS c, date_part('hour', placed) AS d, extract(WEEK FROM day) AS e FROM orders
SELECT id, date_add(day, 30) AS a, date_sub(day, qty) AS b, day + 1 AS c, add_months(day, 1) AS d, last_day(day) AS e, next_day(day, 'Mon') AS f, datediff(day, '2024-01-01') AS g FROM orders
SELECT id, day + INTERVAL 1 MONTH AS a, day - INTERVAL 7 DAYS AS b, day + INTERVAL 36 HOURS AS c, placed + INTERVAL 1 DAY AS d, placed - INTERVAL '90' MINUTE AS e, placed + INTERVAL '1 year 2 months' AS f, day + qty * INTERVAL 1 DAY AS g FROM orders
SELECT id, months_between(day, DATE '2023-11-30') AS a, months_between(placed, TIMESTAMP '2023-12-15 06:00:00') AS b, int(day - DATE '2024-01-01') AS c FROM orders
SELECT id, trunc(day, 'MM') AS a, trunc(day, 'year') AS b, date_trunc('month', placed) AS c, date_trunc('week', day) AS d, date_trunc('hour', placed) AS e, date_trunc('day', placed) AS f, trunc(day, 'day') AS g FROM orders
SELECT id, date_format(day, 'yyyyMMdd') AS a, date_format(placed, 'yyyy-MM-dd HH:mm:ss.SSS') AS b, date_format(day, 'EEEE, d MMM yy') AS c, date_format(placed, 'h:mm a XXX') AS d, date_format(placed, "yyyy-MM-dd'T'HH") AS e, date_format(day, 'Q') AS f FROM orders
SELECT to_date('31/01/2024', 'dd/MM/yyyy') AS a, to_date('20240131', 'yyyyMMdd') AS b, to_timestamp('2024-01-31 7:05 PM', 'yyyy-MM-dd h:mm a') AS c, to_date('5 Mar 2024', 'd MMM yyyy') AS d, to_timestamp('2024-01-31T10:00:00+0100', "yyyy-MM-dd'T'HH:mm:ssZ") AS e, try_to_timestamp('x', 'yyyy') AS f
SELECT id, unix_timestamp(placed) AS a, from_unixtime(unix_timestamp(placed)) AS b, unix_timestamp(day) AS c, from_unixtime(id * 86400, 'dd.MM.yyyy') AS d, unix_millis(placed) AS e, timestamp_seconds(id) AS f FROM orders
SELECT id, from_utc_timestamp(placed, 'Asia/Tokyo') AS a, to_utc_timestamp(placed, 'Europe/Berlin') AS b, from_utc_timestamp(placed, '+05:30') AS c, CAST(placed AS TIMESTAMP_NTZ) AS d FROM orders
SELECT id, timestampdiff(HOUR, TIMESTAMP '2024-01-01 00:00:00', placed) AS a, timestampadd(MINUTE, 90, placed) AS b, datediff(MONTH, DATE '2023-10-31', day) AS c, dateadd(DAY, 1, day) AS d, extract(HOUR FROM placed - TIMESTAMP '2024-01-01') AS e FROM orders
SELECT id FROM orders WHERE day >= '2024-02-01' AND placed < '2024-03-10 12:00:00'
SELECT id FROM orders WHERE placed BETWEEN DATE '2024-01-31' AND DATE '2024-03-01' OR placed - day > INTERVAL 20 HOURS
SELECT make_date(2024, 2, 29) AS a, DATE '9999-12-31' > current_timestamp() AS b, current_date() > '2020-01-01' AS c, make_timestamp(2024, 11, 3, 1, 30, 0) AS d, current_date = to_date(now()) AS e
SELECT explode(sequence(DATE '2024-01-30', DATE '2024-02-02')) AS day
SELECT to_date('2024-02-30') AS v
SELECT to_date('2024-1-5', 'yyyy-MM-dd') AS v
SELECT to_date('31/01/2024') AS v

-- Conditions and nulls
SELECT id, if(qty > 2, 'many', 'few') AS a, nvl(note, 'none') AS b, coalesce(qty, price, 0) AS c, nvl2(note, 1, 0.5) AS d, ifnull(price, 0) AS e, nullif(status, 'new') AS f FROM orders
SELECT id, CASE status WHEN 'new' THEN 1 WHEN 'paid' THEN 2L END AS a, CASE WHEN paid THEN price WHEN qty > 1 THEN 1 ELSE 0.125 END AS b, decode(status, 'new', 'N', NULL, '?', '-') AS c FROM orders
SELECT id, status <=> NULL AS a, qty IS DISTINCT FROM 2 AND paid AS b, status IN ('new', NULL) AS c, qty NOT IN (1, 2) AS d, price BETWEEN 2 AND 10 AS e, !paid AS f, paid IS NOT TRUE AS g FROM orders
SELECT id, id = '1' AS a, price > '2.5' AS b, qty IN ('1', '2') AS c, paid = 'true' AS d, coalesce(qty, '7') AS e FROM orders
SELECT id FROM orders WHERE (status, qty) IN (('new', 2), ('paid', 1))
SELECT id FROM orders WHERE status = 1

-- Arrays, maps and structs
SELECT id, size(tags) AS a, get(tags, 0) AS b, try_element_at(tags, -1) AS c, array_contains(tags, 'red') AS d, array_join(tags, '+') AS e, sort_array(tags) AS f, array_distinct(tags) AS g FROM orders
SELECT id, tags[0] AS a, element_at(tags, 1) AS b FROM orders WHERE size(tags) > 0
SELECT id, array(qty, id) AS a, array_union(tags, array('x')) AS b, array_except(tags, array('red')) AS c, array_intersect(tags, array('red', NULL)) AS d, concat(tags, array('z')) AS e, slice(tags, 1, 2) AS f, array_position(tags, 'blue') AS g FROM orders
SELECT id, transform(tags, t -> upper(t)) AS a, filter(tags, t -> t <> 'red') AS b, exists(tags, t -> t = status) AS c, transform(tags, (t, i) -> concat(t, i + qty)) AS d, aggregate(tags, 0, (n, t) -> n + coalesce(length(t), id::int)) AS e FROM orders
SELECT id, extra['gift'] AS a, element_at(extra, 'size') AS b, map_keys(extra) AS c, map_values(extra) AS d, size(extra) AS e, map_contains_key(extra, 'gift') AS f, map_filter(extra, (k, v) -> v > 1) AS g FROM orders
SELECT id, ship.city, ship.zip + 1 AS next, struct(id, status) AS a, named_struct('n', qty, 'p', price).p AS b, map('k', qty) AS c, struct(qty AS q, 1) AS d, ship['city'] AS e FROM orders
SELECT flatten(array(array(1), array(2, 3))) AS a, sequence(1, 9, 3) AS b, arrays_zip(array(1, 2), array('a')) AS c, array_max(array(1, 3)) AS d, array(struct(1 AS x), struct(2 AS x)).x AS e, array(1, 2) < array(1, 3) AS f, array_sort(array(2, NULL, 1)) AS g
SELECT id, ship.* FROM orders
SELECT ship.ship.* FROM orders ship
SELECT tags[5] AS v FROM orders
SELECT map('a', 1, 'a', 2) AS v

-- Generators
SELECT id, explode(tags) AS tag FROM orders
SELECT id, explode_outer(tags) FROM orders
SELECT id, posexplode(tags) AS (place, tag) FROM orders
SELECT id, explode(extra) FROM orders
SELECT *, explode(array(1, 2)) AS n FROM customers
SELECT o.id, t.tag FROM orders o LATERAL VIEW explode(o.tags) t AS tag WHERE tag <> 'red'
SELECT id, tag, key, value FROM orders LATERAL VIEW OUTER explode(tags) t AS tag LATERAL VIEW OUTER explode(extra) e
SELECT tag, count(*) AS n FROM orders LATERAL VIEW explode(tags) t AS tag GROUP BY tag
SELECT id, part FROM customers, LATERAL explode(split(email, '@')) AS p(part)
SELECT * FROM explode(array(3, 4))
SELECT inline(array(struct(1 AS a, 'x' AS b), struct(2, 'y')))
SELECT inline(array(named_struct('a', id, 'b', status))) FROM orders
SELECT id, stack(2, 'qty', qty, 'one', 1) AS (name, value) FROM orders
SELECT customer, explode(collect_set(status)) AS status FROM orders GROUP BY customer
SELECT id * 2 AS n FROM range(2, 5)

-- JSON
SELECT id, get_json_object(body, '$.user.name') AS a, get_json_object(body, '$.items[0].n') AS b, get_json_object(body, '$.items[*].n') AS c, get_json_object(body, '$.user') AS d, get_json_object(body, '$.total') AS e, get_json_object(body, "$['user']['age']") AS f, get_json_object(body, '$') AS g FROM events
SELECT id, from_json(body, 'user STRUCT<name: STRING, age: INT>, total DECIMAL(6,2), items ARRAY<STRUCT<n: INT>>') AS v FROM events
SELECT id, from_json(body, 'total DOUBLE, user STRING').total AS a, from_json(body, 'MAP<STRING, STRING>') AS b, from_json('[1, 2]', 'ARRAY<INT>') AS c FROM events
SELECT id, a, b FROM events LATERAL VIEW json_tuple(body, 'total', 'user') j AS a, b
SELECT id, to_json(struct(id, status, price, weight, day, placed, tags, extra, ship)) AS v FROM orders
SELECT id, to_json(struct(*)) AS v FROM customers
SELECT id, item.n FROM events LATERAL VIEW explode(from_json(body, 'items ARRAY<STRUCT<n: INT>>').items) t AS item

-- Aggregates
SELECT count(*), count(status), count(DISTINCT status), sum(qty), avg(qty), min(day), max(price) FROM orders
SELECT status, sum(price) AS a, avg(price) AS b, sum(price * qty) AS c, avg(weight) AS d, sum(qty) / count(*) AS e, round(avg(price), 2) AS f FROM orders GROUP BY status
SELECT customer, count_if(paid) AS a, bool_and(paid) AS b, any(paid) AS c, sum(qty) FILTER (WHERE paid) AS d, sum(CASE WHEN paid THEN price ELSE 0 END) AS e, count(DISTINCT status, qty) AS f FROM orders GROUP BY 1
SELECT customer, sort_array(collect_list(status)) AS a, sort_array(collect_set(status)) AS b, size(collect_list(note)) AS c, concat_ws(',', sort_array(collect_list(id))) AS d FROM orders GROUP BY customer
SELECT customer, max_by(id, placed) AS a, min_by(status, price) AS b, listagg(status, ',') WITHIN GROUP (ORDER BY id DESC) AS c, max(struct(day, id)).id AS d FROM orders GROUP BY customer
SELECT stddev(weight) AS a, var_pop(qty) AS b, corr(qty, price) AS c, median(qty) AS d, percentile(price, 0.9) AS e, percentile_approx(qty, 0.5) AS f, percentile_approx(price, array(0.1, 0.75)) AS g, mode(status) AS h FROM orders
SELECT sum(qty) AS a, count(*) AS b, avg(price) AS c, collect_list(id) AS d, max(status) AS e FROM orders WHERE id < 0
SELECT max(v) AS a, min(v) AS b, sum(DISTINCT n) AS c FROM VALUES (1.0D, 1), (double('NaN'), 1), (-1.0D, 2) t(v, n)
SELECT n, max(v) AS a, min(v) AS b FROM VALUES (1.0D, 1), (double('NaN'), 1), (-1.0D, 1), (double('NaN'), 2), (3.0D, 2) t(v, n) GROUP BY n
SELECT status, sum(qty) AS qty FROM orders GROUP BY status HAVING sum(qty) > 2 ORDER BY qty DESC, status
SELECT status, count(*) AS n FROM orders GROUP BY status ORDER BY sum(qty) DESC, status
SELECT trunc(day, 'MM') AS day, count(*) AS n FROM orders GROUP BY trunc(day, 'MM') HAVING n > 1
SELECT year(day) AS y, upper(status) AS s, count(*) AS n FROM orders GROUP BY y, s
SELECT status, paid, sum(qty) AS n FROM orders GROUP BY ALL
SELECT status, paid, sum(qty) AS n FROM orders GROUP BY status, paid WITH ROLLUP
SELECT status, paid, count(*) AS n, grouping(status) AS g, grouping_id() AS i FROM orders GROUP BY CUBE (status, paid)
SELECT status, year(day) AS y, count(*) AS n FROM orders GROUP BY GROUPING SETS ((status), (year(day)), ())
SELECT qty + 1 AS q, sum(id) AS a, avg(id) AS b, max(id) AS c, max(double(id)) AS d FROM orders GROUP BY ROLLUP (qty + 1)
SELECT DISTINCT status, paid FROM orders
SELECT sum(9223372036854775807 - id) AS v FROM orders

-- Windows
SELECT id, row_number() OVER (PARTITION BY customer ORDER BY day, id) AS a, rank() OVER (ORDER BY qty) AS b, dense_rank() OVER (ORDER BY qty DESC) AS c, ntile(3) OVER (ORDER BY id) AS d, percent_rank() OVER (ORDER BY qty) AS e FROM orders
SELECT id, lag(price) OVER w AS a, lead(qty, 2, 0) OVER w AS b, lag(status, 1, note) OVER w AS c, first(status) OVER w AS d, last(note, true) OVER w AS e, last_value(qty) IGNORE NULLS OVER w AS f FROM orders WINDOW w AS (ORDER BY id)
SELECT id, sum(price) OVER (ORDER BY id) AS a, avg(price) OVER (ORDER BY id ROWS BETWEEN 2 PRECEDING AND CURRENT ROW) AS b, count(*) OVER (PARTITION BY customer) AS c, qty / sum(qty) OVER () AS d, max(qty) OVER (ORDER BY id ROWS BETWEEN 1 PRECEDING AND 1 FOLLOWING) AS e FROM orders
SELECT id, sum(qty) OVER (ORDER BY placed RANGE BETWEEN INTERVAL 30 DAYS PRECEDING AND CURRENT ROW) AS a, sum(id) OVER (ORDER BY qty RANGE BETWEEN 1 PRECEDING AND CURRENT ROW) AS b, collect_list(status) OVER (ORDER BY id) AS c FROM orders
SELECT id, status FROM (SELECT *, row_number() OVER (PARTITION BY customer ORDER BY placed DESC) AS rn FROM orders) WHERE rn = 1
SELECT status, sum(qty) AS n, sum(qty) / sum(sum(qty)) OVER () AS share FROM orders GROUP BY status

-- Order
SELECT id, qty FROM orders ORDER BY qty, id
SELECT id, qty FROM orders ORDER BY qty DESC, id LIMIT 7
SELECT id, status FROM orders ORDER BY status NULLS LAST, 1 DESC LIMIT 3 OFFSET 4
SELECT name FROM customers ORDER BY length(name) DESC, id
SELECT status, id FROM orders ORDER BY ALL
SELECT id FROM orders DISTRIBUTE BY customer SORT BY qty DESC, id LIMIT 3
SELECT qty FROM orders CLUSTER BY qty
SELECT id, -qty AS qty FROM orders ORDER BY qty, id

-- Joins, subqueries and sets
SELECT /*+ BROADCAST(c) */ o.id, c.name FROM orders o JOIN customers c ON o.customer = c.id
SELECT o.id, c.name FROM orders o LEFT JOIN customers c ON o.customer = c.id AND c.name LIKE 'A%'
SELECT * FROM (SELECT id AS oid, customer FROM orders) o FULL JOIN (SELECT name, id AS customer FROM customers) c USING (customer)
SELECT customer, name FROM orders JOIN (SELECT id AS customer, name FROM customers) USING (customer)
SELECT c.id FROM customers c LEFT ANTI JOIN orders o ON o.customer = c.id
SELECT c.id FROM customers c SEMI JOIN orders o ON o.customer = c.id
SELECT a.id, b.id AS other FROM orders a JOIN orders b ON a.status <=> b.status AND a.id < b.id
SELECT c.id, n.id AS n FROM customers c CROSS JOIN range(2) n
SELECT id FROM customers WHERE id IN (SELECT customer FROM orders WHERE paid) OR id NOT IN (SELECT qty FROM orders)
SELECT id, EXISTS (SELECT 1 FROM orders o WHERE o.customer = c.id) AS a, (SELECT count(*) FROM orders o WHERE o.customer = c.id) AS b, (SELECT max(price) FROM orders) AS c FROM customers c
SELECT id FROM orders o WHERE price > (SELECT avg(price) FROM orders i WHERE i.customer = o.customer)
WITH big AS (SELECT * FROM orders WHERE qty > 1), totals AS (SELECT customer, sum(price) AS total FROM big GROUP BY customer) SELECT name, total / 2 AS half FROM totals JOIN customers ON customer = id
SELECT v / 2 AS half FROM (SELECT qty AS v FROM orders UNION ALL SELECT price FROM orders UNION ALL SELECT NULL)
SELECT status FROM orders UNION SELECT name FROM customers
SELECT status FROM orders EXCEPT ALL SELECT 'new'
SELECT customer FROM orders INTERSECT SELECT id FROM customers
SELECT id FROM customers MINUS SELECT customer FROM orders
SELECT * FROM VALUES (1, 'a'), (2.5, NULL)

-- Reshaping and names
SELECT * FROM (SELECT customer, status, qty FROM orders) PIVOT (sum(qty) FOR status IN ('new', 'paid' AS done))
SELECT * FROM (SELECT customer, year(day) AS y, price FROM orders) PIVOT (count(price) AS n, avg(price) AS mean FOR y IN (2023, 2024))
SELECT * FROM (SELECT id, qty, customer FROM orders) UNPIVOT (value FOR name IN (qty, customer AS buyer))
SELECT * EXCEPT (email, phone) FROM customers
SELECT price * qty AS net, net * 0.19 AS tax, net + tax AS gross FROM orders
SELECT `id`, o.`status` AS `the status`, ID + 1 AS Next FROM ORDERS o
SELECT upper(name), id + 1, CAST(id AS STRING), 'x', coalesce(name, 'n/a') FROM customers

-- Missing: each of these is refused.
SELECT approx_count_distinct(status) AS n FROM orders
SELECT id FROM customers WHERE name RLIKE '^(?!A)'
SELECT id, placed - TIMESTAMP '2024-01-01 00:00:00' AS age FROM orders
SELECT window(placed, '1 day').start AS day, count(*) AS n FROM orders GROUP BY window(placed, '1 day')
SELECT id, array_sort(tags, (a, b) -> length(a) - length(b)) AS v FROM orders WHERE id = 1
SELECT to_char(price, '999.99') AS v FROM orders
