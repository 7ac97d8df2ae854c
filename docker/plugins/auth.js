import cors from '@fastify/cors';
import jwt from '@fastify/jwt';
import rateLimit from '@fastify/rate-limit';

export default async function auth(app) {
  await app.register(cors, { origin: 'https://shop.example.com' });
  await app.register(rateLimit, { max: 100, timeWindow: '1 minute' });
  await app.register(jwt, { secret: process.env.JWT_SECRET });
  app.addHook('preHandler', async (request) => {
    const { sub } = await request.jwtVerify();
    request.ringwayKey = sub;
    request.headers['x-user'] = sub;
  });
}
