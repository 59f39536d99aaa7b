const { Client } = require('pg');

const select = 'SELECT * FROM things WHERE ';

async function main() {
  const client = new Client({ connectionString: process.argv[2] });
  await client.connect();
  const run = async (condition, query) => console.log('exact', (await client.query(query)).rows.length, condition);

  await run('kind = 4', select + 'kind = 4');
  await run("at < '2024-01-20 03:00Z'", { text: select + 'at < $1', values: [new Date('2024-01-20T03:00Z')] });
  await run("word IN ('café', 'it''s;')", { text: select + 'word = ANY($1)', values: [['café', "it's;"]] });
  await run('id <= 256', { text: select + 'id <= $1', values: [Buffer.from([0, 0, 1, 0])] });
  await run('id > 1750', { text: select + 'id > $1', values: [1750], rows: 60 });
  for (let n = 100; n <= 800; n += 100) {
    await run(`id < ${n}`, { name: 'below', text: select + 'id < $1', values: [n] });
  }
  // node-postgres garbles binary bytes above 127, so this count stays below.
  for (const binary of [false, true]) {
    const { rows } = await client.query({ text: 'SELECT count(*)::int AS n FROM things WHERE id < $1', values: [99], binary });
    console.log('exact', rows[0].n, 'id < 99');
  }
  await client.query(select + '1 / (id - 50) = 0').then(() => process.exit(1), () => {});
  const [first, second] = await client.query(`${select} flag; UPDATE things SET kind = kind WHERE id < 9`);
  console.log('exact', first.rowCount, 'flag');
  console.log('exact', second.rowCount, 'id < 9');
  await client.end();
}

main();
