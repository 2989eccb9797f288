import { Type, type Static, type TArray, type TObject, type TSchema } from '@sinclair/typebox';
import { defaulted } from './fields.ts';

export const PAGE_QUERY = {
  page: defaulted(Type.Integer({ minimum: 1 }), 1),
  pageSize: defaulted(Type.Integer({ minimum: 1, maximum: 200 }), 20),
};

const Pagination = Type.Object({
  page: Type.Integer(),
  pageSize: Type.Integer(),
  totalItems: Type.Integer(),
  totalPages: Type.Integer(),
  hasNextPage: Type.Boolean(),
});

export function pageSchema<Item extends TSchema>(
  item: Item,
): TObject<{ items: TArray<Item>; pagination: typeof Pagination }> {
  return Type.Object(
    { items: Type.Array(item), pagination: Pagination },
    { description: 'Newest first.' },
  );
}

/** Only the items of the page are given to `show`, so a long list costs little. */
export function pageOf<Item, Shown>(
  all: readonly Item[],
  { page, pageSize }: { page: number; pageSize: number },
  show: (item: Item) => Shown,
): { items: Shown[]; pagination: Static<typeof Pagination> } {
  const totalPages = Math.ceil(all.length / pageSize);
  return {
    items: all.slice((page - 1) * pageSize, page * pageSize).map(show),
    pagination: {
      page,
      pageSize,
      totalItems: all.length,
      totalPages,
      hasNextPage: page < totalPages,
    },
  };
}
